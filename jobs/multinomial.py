"""spark-submit jobs/multinomial.py --config conf/multinomial.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["multinomial", *sys.argv[1:]], engine="spark"))
