"""``python -m femtaxis`` is the ``femtaxis`` command."""

from femtaxis.cli.main import main

if __name__ == "__main__":
    main(prog_name="femtaxis")
