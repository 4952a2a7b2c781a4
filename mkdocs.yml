# Zensical builds the site from this file.
site_name: torch_tlamm
theme:
  font: false
nav:
  - index.md
  - Tutorials: [introduction.md, tutorial.md]
  - How-to guides:
      - choosing.md
      - inputs.md
      - predicting.md
      - assessing.md
      - competing-risks.md
      - time-varying.md
      - optimizer.md
      - Deep models: [lightning.md, batches.md, training.md, studies.md]
      - large-data.md
      - command-line.md
      - coming-from.md
  - Explanation: [method.md, benchmarks.md, paper.md, architecture.md, new-penalty.md]
  - Reference: [api.md, reference.md, glossary.md]
markdown_extensions: [pymdownx.superfences]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 2
            filters: ["!^_"]
            inherited_members: true
            docstring_section_style: list
            # One entry may describe several arguments, which the parser warns of. A test checks that none is left out.
            docstring_options: { warnings: false, warn_unknown_params: false }
