"""`gdro sweep` as a Ray job: ray job submit --working-dir . -- python jobs/sweep.py CONFIG --out URI"""

import sys

from gdro_dist.cli import main

if __name__ == "__main__":
    main(["sweep", *sys.argv[1:]])
