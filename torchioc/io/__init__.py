"""From files to `Trajectories`.

Each reader in `formats` turns a `LogFile` into `Contents`. From there all formats share one path:
select (`selectors`, `channels`, `signals`), split into runs (`episodes`), bring to one clock (`clocks`,
`alignment`) and prepare (`preparation`).
"""
