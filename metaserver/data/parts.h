/*
 * parts.h: a slice may hold bytes of many files, and of none. So a key that may not read every file
 * gets tokens for just the parts that the extents name.
 */
#pragma once
#include "format/content.pb-c.h"
#include "metaserver/partition/op.h"

/* For a reply whose grants are filled in, by id. A token has room for one part, so the reply may be
 * made to end before an extent that needs a second. */
void parts_confine(struct op *op, Pb__ExtentsReply *reply);
