"""``python -m bench [SECTION ...]`` measures, and ``python -m bench card`` checks a GPU."""

import sys

# Imported late, as `card` must run where the sections' dependencies are missing.
if sys.argv[1:2] == ["card"]:
    from bench.card.main import main

    sys.exit(main(sys.argv[2:]))
else:
    from bench.sections import main

    main()
