site_name: gmfpca
site_description: Generalized multilevel functional PCA
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [site.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            inherited_members: true
            filters: ["!^_"]
            show_root_heading: true
            show_source: false
            show_bases: false
nav:
  - index.md
  - Tutorials:
      - tutorials/accelerometers.md
      - tutorials/counts.md
      - tutorials/licks.md
      - tutorials/dates.md
      - tutorials/posterior.md
  - How to:
      - preparing-data.md
      - designs.md
      - Choosing and checking: choosing.md
      - inference.md
      - surveys.md
      - figures-and-reports.md
      - large-data.md
  - Reference:
      - Names at a glance: reference.md
      - api.md
      - command-line.md
      - reading.md
      - formulas.md
      - saving.md
      - samplers.md
      - joint.md
      - answers.md
      - cox.md
      - Regression of curves: fui.md
      - marginal.md
      - sfpca.md
      - coming-from-r.md
      - limits.md
  - Method:
      - method.md
      - calibration.md
  - Validation:
      - accuracy.md
      - coverage.md
      - benchmarks.md
  - Project:
      - changelog.md
      - contributing.md
