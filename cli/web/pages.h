/* pages.h: the pages that `rfs web` serves from files of their own. Each waits. */
#pragma once
#include "cli/web/http.h"

/* Describes what the argument `path` names, with a page of its entries or ranges: the first, or the
 * one whose `next` is given as `from`. It takes no lease and reads no content. */
struct http_reply explorer_reply(const struct cli_cluster *cluster,
                                 const struct http_request *request);

#define METRICS_KEEP_NS MILLISECONDS(1) /* only those who ask at the same time share a reply */

/* What Prometheus scrapes. */
struct http_reply metrics_reply(const struct cli_cluster *cluster);
