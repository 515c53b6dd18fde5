site_name: xpreg
site_description: Stepwise linear regression for many problems at once
use_directory_urls: false  # So that site/index.html opens without a server.
strict: true
watch: [README.md, xpreg]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The site fetches nothing.
  palette: {primary: blue grey, accent: deep orange}
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]

markdown_extensions:
  - attr_list
  - def_list
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

hooks: [ci/manual/hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [ci/manual/docstrings.py]
            docstring_style: null  # The extension lays them out.
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            line_length: 88
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Your data:
      - Batches and many responses: batches.md
      - Data frames: frames.md
      - Formulas: formulas.md
      - Groups and hierarchy: groups.md
      - A model for each key: keys.md
      - Rolling windows: windows.md
      - Grids with xarray: grids.md
      - Genetics: genetics.md
  - Choosing and judging:
      - Reports, plots and saving: reports.md
      - Best subsets: subsets.md
      - Cross-validation: cross-validation.md
      - Bootstrap: bootstrap.md
      - Diagnostics: diagnostics.md
      - Adding and dropping by hand: qr.md
      - scikit-learn: sklearn.md
  - Where it runs:
      - Backends and kernels: backends.md
      - Large problems: scale.md
      - JAX: jax.md
      - GPUs: gpu.md
      - Dask and clusters: dask.md
  - Coming from:
      - SAS, MATLAB or R: migrating.md
      - NAG: nag.md
  - Explanation:
      - The method: method.md
      - Accuracy: accuracy.md
      - Benchmarks: benchmarks.md
  - Reference:
      - Searches: reference/searches.md
      - Results: reference/results.md
      - Least squares: reference/linear.md
      - Flags and warnings: reference/faults.md
      - Plots and scikit-learn: reference/adapters.md
      - NAG routines: reference/nag.md
  - For maintainers:
      - Architecture: maintainers/architecture.md
      - Adding to xpreg: maintainers/extending.md
      - The CUDA kernels: maintainers/gpu.md
