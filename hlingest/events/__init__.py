"""One log for each stream of events: order statuses, fills and TWAP statuses.

`reader` alone judges the files, and yields blocks and gaps. The live feed appends them to a `log`,
and every consumer is a cursor over that: subscribers, who go back to the files through `replays`,
and the history `index`. `coverage` decides whether an answer is whole. Read `store` first, which
puts the parts together.
"""
