site_name: spark_subdata
site_description: Regression and estimation with valid standard errors on tables too large for one machine
site_dir: output/site
# So that the site also works from a folder, with no server.
use_directory_urls: false
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_", "!^of_", "!^widened_p$"]
            members_order: source
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - index.md
      - getting-started.md
      - choosing.md
      - papers.md
  - Guides:
      - guides/rows.md
      - guides/features.md
      - guides/experiment.md
      - guides/policy.md
      - guides/nightly.md
  - Methods:
      - Exact models: [glm.md, units.md, instruments.md, counts.md, multinomial.md, quantile.md, updating.md]
      - Many terms: [penalized.md, debiased.md]
      - Subdata: [iboss.md, subsample.md]
      - Statistics: [jackknife.md, experiment.md]
  - Reference:
      - Using it: [data.md, lakes.md, results.md, warnings.md]
      - Running it: [jobs.md, pipelines.md, deployment.md, limits.md]
  - API:
      - api/models.md
      - api/subdata.md
      - api/statistics.md
      - api/tables.md
      - api/results.md
      - api/errors.md
      - api/ml.md
  - Inside:
      - performance.md
      - validation.md
      - algorithms.md
      - scaling.md
      - development.md
