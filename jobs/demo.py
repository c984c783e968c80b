"""spark-submit jobs/demo.py --output output/demo"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["demo", *sys.argv[1:]], engine="spark"))
