"""The symmetric HDP of Franzolini, Lijoi and Prünster (2023), which clusters groups by their locations."""
