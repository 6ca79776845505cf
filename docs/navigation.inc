.. toctree::
   :hidden:
   :caption: Guides

   docs/guides/first-run
   docs/guides/critical-point
   docs/guides/trapped-gas
   docs/guides/jax
   docs/guides/own-lattice

.. toctree::
   :hidden:
   :caption: Reference

   docs/reference/models
   docs/reference/observables
   docs/reference/running
   docs/reference/results
   docs/reference/errors
   docs/reference/studies
   docs/reference/clusters
   docs/reference/ground-states
   docs/reference/doping
   docs/reference/operators
   docs/reference/dynamics
   docs/reference/thermodynamics
   docs/reference/derivatives
   docs/reference/jax
   docs/reference/scaling
   docs/reference/lctaux
   docs/reference/theory
   docs/reference/ctint
   docs/reference/file-format

.. toctree::
   :hidden:
   :caption: API

   docs/api
   docs/docstrings

.. toctree::
   :hidden:
   :caption: Validation

   docs/validation/calibration
   docs/validation/performance
   docs/validation/paper

.. toctree::
   :hidden:
   :caption: Development

   CONTRIBUTING
   docs/architecture
