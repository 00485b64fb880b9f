site_name: jaxmop
site_description: Stress on finite faces in flowing nanoscale liquids, by the Method of Planes
use_directory_urls: false # so that the built site can be read from its files

theme:
  name: material
  font: false # the reader's own, which need no network
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [site.css]

hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - sane_lists
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            extensions: [docs/example_sections.py]
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Guides:
      - Slip length and viscosity: guide/slip-length.md
      - Surface tension: guide/surface-tension.md
      - Contact angle: guide/contact-angle.md
      - Kapitza resistance: guide/kapitza-resistance.md
      - Pressure in a tube: guide/tube.md
      - Pressure across a membrane: guide/membrane.md
      - A GROMACS membrane: guide/gromacs-membrane.md
      - An OpenMM simulation: guide/openmm.md
      - An unsteady flow: guide/unsteady-flow.md
      - A spreading droplet: guide/spreading.md
      - A pretrained network: guide/pretrained.md
      - Designing a wall: guide/design.md
  - LAMMPS:
      - lammps/attach.md
      - lammps/coverage.md
      - lammps/long-jobs.md
      - lammps/files.md
  - GROMACS and OpenMM:
      - molecular/gromacs.md
      - molecular/openmm.md
      - molecular/frames.md
  - The JAX engine:
      - engine/running.md
      - engine/molecules.md
      - engine/many-body.md
      - engine/solids.md
      - engine/sweeps.md
      - engine/time.md
      - engine/functional.md
      - engine/gradients.md
      - engine/slopes.md
      - engine/devices.md
  - Reference:
      - reference/results.md
      - reference/summary.md
      - reference/shapes.md
      - reference/settings.md
      - reference/api.md
      - reference/glossary.md
      - reference/code.md
      - reference/citing.md
  - Theory:
      - theory/method.md
      - theory/errors.md
  - Evidence:
      - evidence/validation.md
      - evidence/errors.md
      - Checks and cost of attach: evidence/attach.md
      - evidence/molecular.md
      - evidence/speed.md
