# The grid of method x test x threshold, through the stage files. Run it with `make experiments`.
# Only what is missing or older than its inputs is made again.

DATA ?= build/zipf.sets
READING ?=
METHODS ?= allpairs lsh cpsjoin $(if $(READING)$(filter-out build/zipf.sets,$(DATA)),,folding)
TESTS ?= none calibrated bayes sprt ci hybrid
THRESHOLDS ?= 0.5 0.8
# The papers' settings.
RECALL ?= 0.97
ALPHA ?= 0.03
OUT ?= build/experiments/$(notdir $(DATA))

LSHJOIN := $(BIN)/lshjoin
COMMON = -q --threads 1 -o $@ --report $(basename $@).json
CELLS := $(foreach m,$(METHODS),$(foreach t,$(THRESHOLDS),$(foreach x,$(TESTS),$(OUT)/$m/$t/$x/recall.json)))
# The nth part of a target's path below $(OUT): the method, the threshold and the test.
part = $(word $1,$(subst /, ,$(@:$(OUT)/%=%)))

.SECONDARY:
.SECONDEXPANSION:
.PHONY: always

$(OUT)/experiments.png: $(CELLS) $(OUT)/cells.options scripts/plot_experiments.py
	$(BIN)/python scripts/plot_experiments.py $@ $(CELLS)

# A file of options changes its date only when they change.
OPTIONS_sketch = $(READING)
OPTIONS_candidates = $(RECALL)
OPTIONS_prune = $(ALPHA)
OPTIONS_cells = $(CELLS)
$(OUT)/%.options: always
	@mkdir -p $(@D) && echo '$(OPTIONS_$*)' | cmp -s - $@ || echo '$(OPTIONS_$*)' > $@

build/zipf.sets:
	mkdir -p $(@D)
	$(BIN)/python scripts/generate.py zipf $@ --records 40000 --length 150 --vocabulary 10000 --skew 0.7

$(OUT)/sketch.parquet: $(DATA) $(OUT)/sketch.options
	$(LSHJOIN) sketch $< $(READING) $(COMMON)

$(OUT)/%/candidates.parquet: $(OUT)/sketch.parquet $(OUT)/candidates.options
	@mkdir -p $(@D)
	$(LSHJOIN) candidates $(if $(filter allpairs chosen-path filters folding,$(call part,1)),$(DATA) $(READING),$<) \
		--method $(call part,1) -t $(call part,2) --recall $(RECALL) $(COMMON)

$(OUT)/%/survivors.parquet: $$(dir $$(@D))candidates.parquet $(OUT)/sketch.parquet $(OUT)/prune.options
	@mkdir -p $(@D)
	$(LSHJOIN) prune $< --sketch $(OUT)/sketch.parquet --test $(call part,3) --alpha $(ALPHA) $(COMMON)

$(OUT)/%/pairs.parquet: $(OUT)/%/survivors.parquet
	$(LSHJOIN) join $(DATA) --pairs $< $(COMMON)

$(OUT)/%/recall.json: $(OUT)/%/pairs.parquet
	$(LSHJOIN) evaluate $< --input $(DATA) -q -o $@
