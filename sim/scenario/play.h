/* play.h: plays a scenario. Each gives NULL if it could not be set up, and then *why, to be freed.
 */
#pragma once
#include "sim/scenario/load.h"

struct tally *play_simulated(const struct script *script, char **why);

/*
 * On real daemons, which `rfs up` starts in a temporary folder, and in real time. It takes one
 * client, the default settings, no racks, and only "kill" of single servers and "start all".
 */
struct tally *play_real(const struct script *script, char **why);
