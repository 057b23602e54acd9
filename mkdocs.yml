site_name: fbkmr_jax
theme: { name: readthedocs, highlightjs: false }
nav:
  - Overview: index.md
  - first-analysis.md
  - outcomes.md
  - terms.md
  - matched.md
  - lags.md
  - r.md
  - from-bkmr.md
  - scenarios.md
  - further-analyses.md
  - term-results.md
  - method.md
  - surveys.md
  - diagnostics.md
  - model-checks.md
  - large-data.md
  - input-files.md
  - saved-fits.md
  - python.md
  - command-line.md
  - speed.md
  - accuracy.md
  - architecture.md
validation: { anchors: warn, omitted_files: warn }
markdown_extensions: [tables, mkdocs-click, toc]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: { docstring_style: numpy, show_source: false, show_root_heading: true, show_root_full_path: false }
