/* database.h: the env's key-value store, on LevelDB. */
#pragma once
#include "base/env.h"

struct database;

/* Fills in the calls on the store. */
void database_provide(struct env_ops *ops);

void database_destroy(struct database *store);
