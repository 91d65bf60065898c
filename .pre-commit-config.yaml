# The checks of `make lint`, with the versions in .venv. Turn on: .venv/bin/pre-commit install
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^tomosr/
        pass_filenames: false
      - id: import-linter
        name: import-linter
        entry: .venv/bin/lint-imports
        language: system
        files: ^tomosr/
        pass_filenames: false
      - id: stored-files
        name: stored files stay as they are
        entry: git diff --cached --exit-code --name-only --diff-filter=MDR -- tests/stored/v*
        language: system
        files: ^tests/stored/
        pass_filenames: false
