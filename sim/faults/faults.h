/*
 * faults.h: what goes wrong in a run. Each seed turns on a few kinds, and they overlap freely, but
 * never so that a promise no longer applies: the last copy of something is never destroyed.
 */
#pragma once
#include "sim/run/run.h"

/* The kinds by bit, ended by NULL. */
const char *faults_kind_name(size_t index);
const char *faults_kind_summary(size_t index);

struct faults *faults_create(struct run *run);
void faults_destroy(struct faults *faults); /* after the cluster */

/* May begin a fault, or two. Each ends by itself after a while. */
void faults_strike(struct faults *faults);

/* Ends every fault and starts every server. Returns whether it first cut the power of all. */
bool faults_finish(struct faults *faults);

/* Waits until nothing is left of them: no late message, and no removal under way. */
void faults_drain(struct faults *faults);
