"""`python -m nmom_fem`."""

from nmom_fem.cli.main import main

raise SystemExit(main())
