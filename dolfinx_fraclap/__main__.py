"""``python -m dolfinx_fraclap`` is the ``fraclap`` command."""

import sys

from dolfinx_fraclap._cli.main import main

sys.exit(main())
