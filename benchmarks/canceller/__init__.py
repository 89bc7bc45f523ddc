"""Cancellers of tones, judged by a simulation that shares no code with the package.

python -m canceller jobs             # in benchmarks/: the fan, the mount, a motor and the mains
python -m canceller sample 0 100     # random problems, by their seeds
"""
