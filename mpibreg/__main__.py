import sys

from mpibreg.cli.main import main

sys.exit(main())
