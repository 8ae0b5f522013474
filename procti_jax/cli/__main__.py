import sys

from procti_jax.cli.main import main

sys.exit(main())
