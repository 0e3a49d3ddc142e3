"""What does not go with staggered adoption, and why."""

from stmediation.data.needs import LINEAR_VARIANT, Need, Offer, Restriction
from stmediation.data.sample import Sample

_NO_TREATED_MODEL = "It needs a model of the treated outcome, and only the untreated one is fitted."
_RESTRICTION = Restriction(
    "staggered()",
    {
        Need.TREATED_OUTCOME_MODEL: _NO_TREATED_MODEL,
        Need.COMPARABLE_GROUPS: (
            "It sets the groups against each other, and here they differ in their units and "
            "periods. Check the design with event_study()."
        ),
        Need.OTHER_CONTRASTS: "There is only the one to make.",
        Need.NEW_ROWS: (
            "A row is imputed from its own unit's past, and its cohort. Add it to the data."
        ),
        Need.MODERATION_BY_TERMS: (
            "The effects are not modelled on other columns. Use by(), which lets them differ."
        ),
        Need.SUBGROUPS_AFTER_TREATMENT: (
            "It picks rows for their noise, which imputation would take for an effect. Use a "
            "column that the treatment does not change."
        ),
        Need.DIRECT_PATH: "It is the row 'direct' of params.",
        Need.EXPECTED_DIRECT_EFFECTS: (
            "Each row's holds the noise of its own outcome. Ask for an indirect effect."
        ),
        Need.POOLED_REGRESSIONS: f"Its two-way regressions would be biased. {LINEAR_VARIANT}",
        Need.CLASSICAL_METHODS: LINEAR_VARIANT,
        Need.LEARNER: (
            "It cannot carry a unit's own effect into later periods. Use outcome='auto'."
        ),
        Need.ANY_POPULATION: (
            "Only the treated rows have an effect that can be imputed. Leave it out."
        ),
        Need.ANY_REFERENCE: f"{_NO_TREATED_MODEL} Leave it out.",
        Need.ANY_SLOPES: "Every slope is that of the untreated rows. Leave it out.",
        Need.ANY_TRANSPORT: (
            "Only 'auto', 'shift', 'gaussian' and 'coupling' can carry a unit's own effect forward."
        ),
        Need.TRIMMING: "Rows are compared with their own past, not with like rows. Leave it out.",
    },
)


def offer_of(sample: Sample) -> Offer:
    return Offer.of([_RESTRICTION] if sample.adoption else [], sample.graph.outcome)
