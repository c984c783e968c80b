"""spark-submit jobs/glm_by.py --config conf/glm_by.toml"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["glm-by", *sys.argv[1:]], engine="spark"))
