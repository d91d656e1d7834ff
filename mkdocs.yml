site_name: mdq
strict: true
exclude_docs: "*.py"
nav:
  - index.md
  - core.md
  - posteriors.md
  - models.md
  - gradients.md
  - study.md
  - thinning.md
  - large-data.md
  - estimates.md
  - checks.md
  - tables.md
  - files.md
  - command-line.md
  - cube.md
  - sphere.md
  - two-samples.md
  - symmetric-rules.md
  - kernels.md
  - pictures.md
  - devices.md
  - pitfalls.md
  - limits.md
  - benchmarks.md
  - api.md
  - architecture.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false }
            filters:  # What the package's rooms ask of each other's objects is not public.
              - "!^_[^_]"
              - "!^(log_p|space|moments|sample|whiten|example|replace|cov_matrix|independent|fold|admit|mixes)$"
              - "!^(varying|varying_names|copula|select|tabulated|quantiles|normal_scores|decode|encode|laws|reference|of_flat)$"
              - "!^(phi|lengths|has_kink|is_differentiable|coefficients|frame|must_be_outermost)$"
              - "!^(tiling|for_tiles|radial_form|stein_features|stein_tiling|stein_tile|svgd_tile|magnitudes|with_profile)$"
            show_root_heading: true
            show_source: false
