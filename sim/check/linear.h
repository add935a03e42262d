/*
 * linear.h: decides whether a history of calls is linearizable: whether there is an order, with
 * each call at one moment between its start and its end, in which the model gives the same answers.
 */
#pragma once
#include "sim/check/model.h"

/* `calls` holds struct call, and is sorted here. `seen` is as for model_allows(). Returns NULL if
 * there is such an order, and otherwise an account of the furthest try, to be freed. A search that
 * grows too long counts as a failure, and says so. */
char *linear_check(const struct model *start, GArray *calls, const bool *seen);
