/* retire.h: takes removed servers out of rfs.conf. New metaservers found a cluster, as for a
 * restore, only once every metaserver that it names has answered. */
#pragma once
#include "host/setup.h"

/* Takes the daemons of these names out of the list of founders and, with `sections`, out of the
 * file. Says in *changed whether there was anything to do. Errors are told as in host/setup.h. */
bool retire_from_conf(const struct setup *setup, const GPtrArray *names, bool sections,
                      bool *changed, char **why);
