# The hooks run the tools in .venv (see CONTRIBUTING.md), so mypy sees the installed dependencies.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
        require_serial: true
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^(cvxsliding/|pyproject\.toml$)
        # A change in one file can break the types of another.
        pass_filenames: false
