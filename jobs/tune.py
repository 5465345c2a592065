"""`gdro tune` as a Ray job: ray job submit --working-dir . -- python jobs/tune.py CONFIG --out URI"""

import sys

from gdro_dist.cli import main

if __name__ == "__main__":
    main(["tune", *sys.argv[1:]])
