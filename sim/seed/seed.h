/*
 * seed.h: one seed. It draws a cluster, plays a few rounds of work and faults on it, and checks the
 * promises during and after each.
 */
#pragma once
#include "sim/run/run.h"

/* Returns whether every promise held. The last line is the verdict. */
bool seed_play(const struct run_options *options);
