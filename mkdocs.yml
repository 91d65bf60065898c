site_name: tomosr
site_description: Sharper CT volumes from the scans a lab already has
use_directory_urls: false  # so that site/index.html opens without a server

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette:
    primary: blue grey

extra_css: [site.css]
hooks: [scripts/site.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.snippets: {check_paths: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Getting started:
      - Tutorial: tutorial.md
      - Symptoms: symptoms.md
      - The methods compared: results.md
  - Your data:
      - Scans: scans.md
      - Descriptions and corrections: descriptions.md
      - Volumes: volumes.md
      - Output files: files.md
  - Methods:
      - ROI super-resolution: roi.md
      - The learned reconstruction: learned.md
      - FDK, TV and others: reconstruction.md
      - A network after TV or FDK: postprocess.md
      - NN-FDK: nnfdk.md
      - Noise2Inverse: noise2inverse.md
      - UDNN: udnn.md
      - Trajectory upsampling: trajectory.md
      - DART: dart.md
  - Running:
      - Daily work: workflow.md
      - Commands and keys: keys.md
      - Every key: configs.md
      - Speed: speed.md
  - Python:
      - Architecture: architecture.md
      - Operators: operators.md
      - Reference: reference.md
  - Notebooks:
      - notebooks/1_your_own_scan.md
      - notebooks/2_roi_super_resolution.md
      - notebooks/3_sparse_views.md
      - notebooks/4_learned_filter.md
      - notebooks/5_dart.md
  - Changelog: changelog.md
  - Contributing:
      - Guide: contributing.md
      - Tests and benchmarks: development.md
