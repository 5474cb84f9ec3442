# `pre-commit run --all-files` formats, lints and type-checks. The tools come from the `lint` extra,
# since mypy must see the torch that is installed.
repos:
  - repo: local
    hooks:
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types: [python]
      - id: ruff-check
        name: ruff check
        entry: ruff check
        language: system
        types: [python]
      - id: clang-format
        name: clang-format
        entry: clang-format -i
        language: system
        files: \.(h|cpp|cu|cuh)$
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^torch_subeig/
        pass_filenames: false
      - id: layers
        name: the layers of the package
        entry: lint-imports --no-cache
        language: system
        files: ^torch_subeig/
        pass_filenames: false
