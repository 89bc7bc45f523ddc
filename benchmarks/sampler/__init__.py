"""Random combinations of plants, signals and options, and a judge of the designs for them.

Only the public interface of the package is used, and the judge is written from its help.
"""
