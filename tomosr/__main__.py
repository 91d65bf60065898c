"""`python -m tomosr`, the form that torchrun takes."""

from tomosr.cli.main import main

if __name__ == "__main__":
    main()
