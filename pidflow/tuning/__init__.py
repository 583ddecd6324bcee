"""From a step test or a flowsheet to gains: process models, margins, rules and optimisation."""
