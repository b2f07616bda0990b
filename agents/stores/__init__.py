"""Ways of holding value functions. A store has one layer for each period, or period and action.

Compiled code asks a store for `value(layer, state)` and for `expectation(box, layer)`, the mean
over the successors of the decision in hand. A store that learns one observation at a time also
has `update(box, layer, state, old, new)`.
"""
