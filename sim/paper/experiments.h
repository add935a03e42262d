/* experiments.h: the RFS paper's table and figures, measured on the shipped code. */
#pragma once
#include "sim/scenario/plot.h"

#include <stdint.h>

struct experiment_options {
    uint64_t trials; /* for each point that depends on chance */
    bool real;       /* on real processes as well, where that is possible */
};

/* Adds Markdown to `text` and panels to `plot`. Returns NULL, or why it failed, to be freed. */
typedef char *experiment(const struct experiment_options *options, GString *text,
                         struct plot *plot);

experiment experiment_table_1, experiment_figure_3, experiment_figure_4;
