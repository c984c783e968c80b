"""spark-submit jobs/glm.py --config conf/glm.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["glm", *sys.argv[1:]], engine="spark"))
