"""spark-submit jobs/select_rows.py --config conf/select.toml

Not named select.py, which would hide the standard library's module from every job in this folder.
"""

import sys

from spark_subdata.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["select", *sys.argv[1:]], engine="spark"))
