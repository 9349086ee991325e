import sys

from iontrace.cli.main import main

sys.exit(main())
