/*
 * books.h: what a bank leaves in the catalog for the next one: how much of each budget is used, and
 * the quota that each holder has. Together they are never less than the truth, unless a power cut
 * has taken their last changes.
 */
#pragma once
#include "format/room.h"
#include "metaserver/partition/engine.h"

#define BOOKS_NO_ENTRY UINT64_MAX

/* All of the books, or some changes to them. */
typedef struct {
    GPtrArray *holders; /* of Pb__RoomHolder. One that holds nothing is struck out */
    GArray *used;       /* of struct claim; likewise with BOOKS_NO_ENTRY */
    uint64_t cut_epoch; /* of the last power cut whose losses have been made good */
} bank_books;

bank_books books_empty(void);
void books_clear(bank_books *books);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(bank_books, books_clear)

/* Both wait. Saving gives -ERR_NOT_PRIMARY if that term of the catalog's partition is over. */
int books_load(struct engine *engine, bank_books *out);
int books_save(struct engine *engine, uint64_t term, const bank_books *changes);
