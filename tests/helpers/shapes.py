"""The checker that holds the samplers to their annotations, array shapes included, while they are traced."""

from beartype import BeartypeConf, beartype

checked = beartype(conf=BeartypeConf(is_pep484_tower=True))
