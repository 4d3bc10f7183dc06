"""Games in extensive form: regret matching at each information set, and a linear program."""
