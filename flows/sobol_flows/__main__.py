import sys

from sobol_flows.cli import main

sys.exit(main())
