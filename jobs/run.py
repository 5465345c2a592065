"""`gdro run` as a Ray job: ray job submit --working-dir . -- python jobs/run.py CONFIG --out URI"""

import sys

from gdro_dist.cli import main

if __name__ == "__main__":
    main(["run", *sys.argv[1:]])
