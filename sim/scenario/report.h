/* report.h: tells how a scenario went. The caller frees each text. */
#pragma once
#include "sim/scenario/load.h"
#include "sim/scenario/plot.h"

char *report_table(const struct script *script, const struct tally *tally);
char *report_json(const struct script *script, const struct tally *tally);
char *report_svg(const struct script *script, const struct tally *tally);

/* Adds a panel of calls a second, with the events marked. */
void report_plot_calls(struct plot *plot, const char *title, const struct script *script,
                       const struct tally *tally);
