"""Says which T1w image a run is registered to, where there was a choice."""

from bayesbold.dataset.runs import Run, parse_entities
from bayesbold.notices import Notice
from bayesbold.text import listed

CHOOSE_ANOTHER = 'give --bids-filter-file a file such as {"t1w": {"session": "preop", "ceagent": "gad"}}'


def check_t1w_choice(run: Run) -> list[Notice]:
    """Images of one visit show the same brain. Between visits, it may have been operated on."""
    if run.anatomy is None or run.preprocessed:
        return []
    others = [path for path in run.t1w_candidates if path != run.anatomy]
    session = parse_entities(run.anatomy).get("ses")
    is_own_visit = session == run.entities.get("ses")
    if is_own_visit:
        others = [path for path in others if parse_entities(path).get("ses") == session]
        if not others:
            return []
    text = (
        f"The T1w image is {run.anatomy.name}{'' if is_own_visit else ', from another session than the run'}."
    )
    if others:
        text += f" There is also {listed(path.name for path in others)}; to take another, {CHOOSE_ANOTHER}."
    is_in_doubt = any(parse_entities(path).get("ses") != session for path in others)
    return [Notice("t1w_chosen", text, "warning" if is_in_doubt else "note")]
