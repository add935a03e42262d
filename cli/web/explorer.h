/* explorer.h: directories, and where files' copies are. It takes no lease and reads no content. */
#pragma once
#include "cli/web/http.h"

/* Describes what the argument `path` names, with a page of its entries or ranges: the first, or the
 * one whose `next` is given as `from`. Waits. */
struct http_reply explorer_reply(const struct cli_cluster *cluster,
                                 const struct http_request *request);
