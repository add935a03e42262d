/* health.h: holds the shipped verdict on health, that of `rfs status`, to its word. */
#pragma once
#include "sim/run/run.h"

/* Waits until the cluster says that all is well, which it must soon, and checks on the servers that
 * this is true. Then a server may be emptied, and it begins again. No work may be under way. */
void check_health(struct run *run);
