"""`python -m fespde`, which is how `fespde run -n N` starts its ranks."""

import sys

from .cli.main import main

sys.exit(main())
