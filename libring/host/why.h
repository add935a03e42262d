/* why.h: failing with a sentence for the user. */
#pragma once
#include <glib.h>
#include <stdbool.h>

/* Sets *why, which the caller frees with g_free(), and returns false. */
G_GNUC_PRINTF(2, 3) static inline bool explain(char **why, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    *why = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    return false;
}
