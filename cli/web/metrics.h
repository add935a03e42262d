/* metrics.h: the page that Prometheus scrapes. */
#pragma once
#include "cli/web/http.h"

#define METRICS_KEEP_NS MILLISECONDS(1) /* only those who ask at the same time share a reply */

struct http_reply metrics_reply(const struct cli_cluster *cluster);
