/* resolve.h: the parts of a path. */
#pragma once
#include "base/span.h"

/* Takes the first name, and the slashes before it, off the path. Empty when none is left. */
struct span path_take_name(struct span *path);

/* Returns -ENOENT, -ENAMETOOLONG or -EINVAL for what is no path. */
int path_check(struct span path);
