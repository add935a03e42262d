/* overlay.h: puts and deletes, sorted by key, that lie over some other store. */
#pragma once
#include "base/span.h"

struct overlay;

struct overlay *overlay_create(void);
void overlay_destroy(struct overlay *overlay);
void overlay_clear(struct overlay *overlay);

/* Both copy their arguments, and replace any earlier change of the key. */
void overlay_put(struct overlay *overlay, struct span key, struct span value);
void overlay_delete(struct overlay *overlay, struct span key);

/* Drops the change of `key`, if there is one, so that what lies below shows again. */
void overlay_forget(struct overlay *overlay, struct span key);

size_t overlay_count(const struct overlay *overlay);
size_t overlay_bytes(const struct overlay *overlay); /* roughly the memory that it takes */

enum overlay_answer { OVERLAY_UNTOUCHED, OVERLAY_PUT, OVERLAY_DELETED };

/* After OVERLAY_PUT, *value is valid until that key changes. */
enum overlay_answer overlay_get(const struct overlay *overlay, struct span key, struct span *value);

/* Visits every change in key order. `value` is NULL for a delete. */
typedef void overlay_visitor(void *context, struct span key, const struct span *value);
void overlay_each(const struct overlay *overlay, overlay_visitor *visit, void *context);

/* Visits from <= key < to of some store, in order. Returns 0 or a negative errno. */
typedef int scan_function(void *store, struct span from, struct span to, scan_visitor *visit,
                          void *context);

/* Scans `store` (nothing, if `scan` is NULL) as the overlay leaves it. The visitor must not change
 * the overlay. */
int overlay_scan(const struct overlay *overlay, scan_function *scan, void *store, struct span from,
                 struct span to, scan_visitor *visit, void *context);
