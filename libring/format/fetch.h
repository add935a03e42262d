/* fetch.h: the method that reads by path, number 700. */
#pragma once
#include "format/fetch.pb-c.h"
#include "format/method.h"

#define HOT_DIRECTORIES_MAX 32 /* that one metaserver names in a heartbeat's reply */

/* A reply has the extents of a file within these. A larger one is better read through a handle. */
#define FETCH_BYTES_MAX MIB
#define FETCH_EXTENTS_MAX 16

/* An error says only that this server could not find out. */
extern const struct rpc_method method_fetch;
