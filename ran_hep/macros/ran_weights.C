// Reads ran-hep's weights in ROOT, and checks that they belong to the files at hand.
//
//    .L ran_weights.C
//    TChain *chain = ran_chain("out/weights.root");      // the run's own files, with the friend added
//    ran_add_friend(my_chain, "out/weights.root");       // or a chain of your own, if the files moved
//    auto covariance = ran_fill(*chain, "gen_m", th1);   // the unfolded spectrum, with its total errors
//    TChain *reco = ran_chain("out/weights.root", "reco"); // if each level has its own tree or objects
//
// A friend tree of other or reordered files gives wrong numbers without an error. These throw instead.
#include <TChain.h>
#include <TFile.h>
#include <TH1.h>
#include <TLeaf.h>
#include <TMatrixD.h>
#include <TObjString.h>
#include <TTreeFormula.h>
#include <TUUID.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <memory>
#include <set>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

struct RanInput {
   std::string uuid, entries, tree, path;
};

std::unique_ptr<TFile> ran_open(const char *path)
{
   std::unique_ptr<TFile> file(TFile::Open(path));
   if (!file || file->IsZombie())
      throw std::runtime_error(std::string("cannot open ") + path);
   return file;
}

// What follows the reco trees is named with "_reco" at its end.
std::string ran_ending(const char *weights, const std::string &level)
{
   if (level != "gen" && level != "reco")
      throw std::runtime_error("there is no level " + level + ": give gen or reco");
   if (level == "reco" && !ran_open(weights)->GetKey("RAN_reco"))
      throw std::runtime_error(std::string(weights) + " follows one tree for both levels: leave out \"reco\", " +
                               "and use ran_reco_own_weight and ran_reco_selected");
   return level == "reco" ? "_reco" : "";
}

// The files that a weight file follows, in order, each with its tree at this level.
std::vector<RanInput> ran_inputs(const char *weights, const std::string &level = "gen")
{
   const std::string name = "inputs" + ran_ending(weights, level);
   std::unique_ptr<TObjString> text(ran_open(weights)->Get<TObjString>(name.c_str()));
   if (!text)
      throw std::runtime_error(std::string(weights) + " is not a weight file of ran-hep");
   std::vector<RanInput> inputs;
   std::istringstream lines(text->GetString().Data());
   for (RanInput in; std::getline(lines, in.uuid, '\t') && std::getline(lines, in.entries, '\t') &&
                     std::getline(lines, in.tree, '\t') && std::getline(lines, in.path);)
      inputs.push_back(in);
   return inputs;
}

// The UUID in the file's header. GetUUID() gives the top directory's, which need not be the same.
std::string ran_uuid(TFile &file)
{
   char header[75];
   file.ReadBuffer(header, 0, sizeof header);
   char *start = header + (file.GetVersion() < 1000000 ? 45 : 57);
   TUUID uuid;
   uuid.ReadBuffer(start);
   return uuid.AsString();
}

// The path of a tree in its file, without a cycle.
std::string ran_tree_path(const std::string &name)
{
   const auto start = name.find_first_not_of('/');
   return start == std::string::npos ? "" : name.substr(start, name.find(';') - start);
}

// Whether each file of a chain is read by the tree that the weights follow.
bool ran_same_trees(const TObjArray &files, const std::vector<RanInput> &inputs)
{
   for (int i = 0; i < files.GetEntries() && i < static_cast<int>(inputs.size()); ++i)
      if (ran_tree_path(files[i]->GetName()) != ran_tree_path(inputs[i].tree))
         return false;
   return true;
}

// Adds RAN to a chain of gen trees, and RAN_reco to one of reco trees. If one tree holds the objects of both
// levels, the level "reco" adds RAN_reco.
void ran_add_friend(TChain &chain, const char *weights, const std::string &level = "gen")
{
   const TObjArray &files = *chain.GetListOfFiles();
   const bool reco =
      level == "reco" || (!ran_same_trees(files, ran_inputs(weights)) && ran_open(weights)->GetKey("RAN_reco"));
   const auto inputs = ran_inputs(weights, reco ? "reco" : "gen");
   if (files.GetEntries() != static_cast<int>(inputs.size()))
      throw std::runtime_error(std::string(weights) + " follows " + std::to_string(inputs.size()) +
                               " files, but the chain has " + std::to_string(files.GetEntries()));
   if (!ran_same_trees(files, inputs))
      throw std::runtime_error(std::string(weights) + " does not follow the tree " + chain.GetName() +
                               ", but " + inputs[0].tree);
   bool weighted = chain.TestBit(TChain::kGlobalWeight) && chain.GetWeight() != 1;
   for (std::size_t i = 0; i < inputs.size(); ++i) {
      const auto file = ran_open(files[i]->GetTitle());
      const auto *tree = file->Get<TTree>(files[i]->GetName());
      if (!tree || ran_uuid(*file) != inputs[i].uuid || std::to_string(tree->GetEntries()) != inputs[i].entries)
         throw std::runtime_error(std::string(files[i]->GetTitle()) + " is not the file that " + weights +
                                  " expects in its place: " + inputs[i].path);
      if (tree->TestBit(TTree::kEntriesReshuffled))
         throw std::runtime_error(std::string(files[i]->GetTitle()) + " is marked as reshuffled, so ROOT gives it " +
                                  "no friends: use the copies that 'ran-hep attach' writes");
      weighted |= tree->GetWeight() != 1;
   }
   const char *name = reco ? "RAN_reco" : "RAN";
   if (weighted && ran_open(weights)->Get<TTree>(name)->GetBranch("ran_own_weight")) {
      Info("ran_add_friend", "ran_own_weight holds the weights of the trees, so Draw no longer multiplies by them");
      chain.SetWeight(1, "global");
   }
   chain.AddFriend(name, weights);
}

TChain *ran_chain(const char *weights, const std::string &level = "gen")
{
   const auto inputs = ran_inputs(weights, level);
   auto chain = std::make_unique<TChain>(inputs.at(0).tree.c_str());
   for (const auto &input : inputs)
      chain->AddFile(input.path.c_str(), TTree::kMaxEntries, input.tree.c_str());
   ran_add_friend(*chain, weights, level);
   return chain.release();
}

// For each varied factor of a source, a histogram's bins.
using RanSums = std::vector<std::vector<double>>;

// The names after "ran_weight_", each with its number of factors for one event.
std::map<std::string, int> ran_variations(TTree &tree)
{
   const TLeaf *nominal = tree.LoadTree(0) < 0 ? nullptr : tree.GetLeaf("ran_weight");
   if (!nominal || !tree.GetLeaf("ran_own_weight"))
      throw std::runtime_error(std::string(tree.GetName()) + " lacks a run's weights: call ran_add_friend");
   const std::string prefix = "ran_weight_";
   std::map<std::string, int> found;
   for (auto *leaf : TRangeDynCast<TLeaf>(nominal->GetBranch()->GetTree()->GetListOfLeaves()))
      if (const std::string name = leaf->GetName(); name.rfind(prefix, 0) == 0)
         found[name.substr(prefix.size())] = leaf->GetLenStatic();
   return found;
}

// A source of uncertainty, as in ran_hep/problem/uncertainty.py. Its members are the columns of its branches.
struct RanSource {
   std::vector<std::string> branches;
   std::string rule, beyond;
};
using RanSources = std::map<std::string, RanSource>;

std::vector<std::string> ran_split(const std::string &text, char between)
{
   std::vector<std::string> parts;
   std::istringstream stream(text);
   for (std::string part; std::getline(stream, part, between);)
      parts.push_back(part);
   return parts;
}

// The lines of a string in the file that has the weight branches, each split at its tabs.
std::vector<std::vector<std::string>> ran_table(TTree &tree, const char *name)
{
   TFile *file = tree.GetLeaf("ran_weight")->GetBranch()->GetTree()->GetCurrentFile();
   std::unique_ptr<TObjString> text(file ? file->Get<TObjString>(name) : nullptr);
   std::vector<std::vector<std::string>> rows;
   for (const auto &line : ran_split(text ? text->GetString().Data() : "", '\n'))
      rows.push_back(ran_split(line + "\t", '\t'));
   return rows;
}

// Adds the sources of branches that ran_sources does not list: in formats 1 and 2, and in skims that lost it.
// Only here does a name or a shape decide anything. Python does the same in problem/uncertainty.py.
void ran_inferred(TTree &tree, const std::map<std::string, int> &variations, RanSources &sources)
{
   std::map<std::string, std::string> families;
   for (const auto &row : ran_table(tree, "ran_combine"))
      families[row.at(0)] = row.at(1);
   std::set<std::string> taken = {"stat_data", "stat_mc", "training", "closure", "sumw2", "total"};
   std::string prior;
   for (const auto &[name, count] : variations) {
      const bool drawn = count > 1 && (name == "prior" || name == "fit_prior" || name == "hidden");
      const bool replicas = drawn || name == "stat_data" || name == "stat_mc" || name == "training";
      if (count > 1 && !replicas && name != "closure" && !families.count(name))
         throw std::runtime_error("the rule for the family " + name + " is lost: copy ran_sources and ran_combine " +
                                  "from weights.root");
      sources[name] = {{name}, families.count(name) ? families[name] : replicas ? "rms" : "mean", ""};
      if (drawn && name != "hidden" && !families.count(name))
         prior = name;
   }
   if (variations.count("closure"))
      sources["closure"].beyond = prior;
   for (const auto &each : sources)
      taken.insert(each.first);

   // x_up with x_down, or xUp with xDown, is the one source x, or x_pair if that name is taken.
   const std::pair<TString, TString> endings[] = {{"_up", "_down"}, {"_Up", "_Down"}, {"Up", "Down"}};
   for (const auto &[name, count] : variations)
      for (const auto &[up, down] : endings) {
         if (!TString(name).EndsWith(up))
            continue;
         std::string stem = name.substr(0, name.size() - up.Length());
         const std::string partner = stem + down.Data(), rule = sources.at(name).rule;
         if (!stem.empty() && variations.count(partner) && sources.at(partner).rule == rule) {
            for (const char *more = "_pair"; !taken.insert(stem).second; more = "_")
               stem += more;
            sources[stem] = {{name, partner}, rule, ""};
            sources.erase(name);
            sources.erase(partner);
         }
         break;
      }
}

// The sources of a tree's varied branches, from the table ran_sources that the run stored beside them.
RanSources ran_sources(TTree &tree)
{
   auto unlisted = ran_variations(tree);
   RanSources sources;
   for (const auto &row : ran_table(tree, "ran_sources")) {
      const auto branches = ran_split(row.at(2), ' ');
      const auto present = [&](const std::string &name) { return unlisted.count(name) > 0; };
      if (branches.empty() || !std::all_of(branches.begin(), branches.end(), present))
         continue; // a skim may have dropped them
      sources[row.at(0)] = {branches, row.at(3), row.at(5)};
      for (const auto &name : branches)
         unlisted.erase(name);
   }
   ran_inferred(tree, unlisted, sources);
   return sources;
}

// The covariance of one source. "rms" spreads about the members' own mean, as replicas do. The others take
// shifts from the nominal: "mean" averages their squares, "hessian" adds them, "envelope" keeps each bin's largest.
TMatrixD ran_spread(const RanSums &sums, const std::vector<double> &nominal, const std::string &rule)
{
   const int count = sums.size(), bins = nominal.size();
   const double divisor = std::sqrt(rule == "rms" ? std::max(count - 1, 1) : rule == "mean" ? count : 1);
   TMatrixD shifts(rule == "envelope" ? 1 : count, bins);
   for (int bin = 0; bin < bins; ++bin) {
      double mean = 0;
      for (const auto &each : sums)
         mean += each[bin] / count;
      for (int k = 0; k < count; ++k) {
         const double shift = (sums[k][bin] - (rule == "rms" ? mean : nominal[bin])) / divisor;
         if (rule != "envelope")
            shifts(k, bin) = shift;
         else if (std::abs(shift) > std::abs(shifts(0, bin)))
            shifts(0, bin) = shift;
      }
   }
   return TMatrixD(shifts, TMatrixD::kTransposeMult, shifts);
}

// Scales a covariance so that each bin keeps only its variance beyond that of another source of the same effect.
void ran_keep_excess(TMatrixD &own, const TMatrixD &other)
{
   std::vector<double> scale;
   for (int i = 0; i < own.GetNrows(); ++i)
      scale.push_back(own(i, i) > other(i, i) ? std::sqrt(1 - other(i, i) / own(i, i)) : 0);
   for (int i = 0; i < own.GetNrows(); ++i)
      for (int j = 0; j < own.GetNcols(); ++j)
         own(i, j) *= scale[i] * scale[j];
}

// All that a formula gives for the tree's current entry.
std::vector<double> ran_values(TTreeFormula &formula)
{
   std::vector<double> values(formula.GetNdata());
   for (std::size_t i = 0; i < values.size(); ++i)
      values[i] = formula.EvalInstance(i);
   return values;
}

// Sets a histogram to the unfolded spectrum of an expression with one value for an event, with the total errors.
// If the run had a row for each object, the expression may be a list of those objects.
// Returns the covariance of each source and of "total". Rows are ROOT's bin numbers, so 0 is the underflow.
std::map<std::string, TMatrixD> ran_fill(TTree &tree, const char *expression, TH1 &histogram)
{
   if (histogram.GetDimension() != 1)
      throw std::runtime_error(std::string(histogram.GetName()) + " has several axes: give ran_fill a TH1D");
   const auto variations = ran_variations(tree);
   const auto sources = ran_sources(tree);
   const int bins = histogram.GetNcells();
   std::vector<std::unique_ptr<TTreeFormula>> formulas;
   auto formula = [&](const std::string &text) {
      formulas.push_back(std::make_unique<TTreeFormula>("", text.c_str(), &tree));
      if (!formulas.back()->GetNdim())
         throw std::runtime_error("cannot evaluate " + text + ": check its branches");
      return formulas.back().get();
   };
   auto *value = formula(expression), *own = formula("ran_selected * ran_own_weight"), *factor = formula("ran_weight");
   std::map<std::string, RanSums> sums;
   std::vector<std::pair<TTreeFormula *, RanSums *>> varied;
   for (const auto &[name, count] : variations)
      varied.emplace_back(formula("ran_weight_" + name), &(sums[name] = RanSums(count, std::vector<double>(bins))));

   std::vector<double> nominal(bins);
   TMatrixD sumw2(bins, bins);
   const bool objects = tree.GetLeaf("ran_weight")->GetLeafCount();
   int file = -1;
   for (Long64_t entry = 0; tree.LoadTree(entry) >= 0; ++entry) {
      if (file != tree.GetTreeNumber())
         for (auto &each : formulas)
            each->UpdateFormulaLeaves();
      file = tree.GetTreeNumber();
      const auto weights = ran_values(*own);
      if (std::all_of(weights.begin(), weights.end(), [](double each) { return each == 0; }))
         continue;
      auto values = ran_values(*value);
      if (objects && value->GetMultiplicity() <= 0) // one value for the event, or none
         values.assign(weights.size(), values.empty() ? NAN : double(values[0]));
      if (objects && values.size() != weights.size())
         throw std::runtime_error(std::string(expression) + " is no list of the objects that were unfolded");
      if (values.size() > weights.size())
         throw std::runtime_error(std::string(expression) + " has several values for an event: pick one, as in x[0]");
      const auto factors = ran_values(*factor);
      std::vector<std::vector<double>> others;
      for (const auto &each : varied)
         others.push_back(ran_values(*each.first));
      for (std::size_t i = 0; i < values.size(); ++i) {
         if (weights[i] == 0 || !std::isfinite(values[i]))
            continue;
         const int bin = histogram.FindFixBin(values[i]);
         const double unfolded = weights[i] * factors[i];
         nominal[bin] += unfolded;
         sumw2(bin, bin) += unfolded * unfolded;
         for (std::size_t source = 0; source < varied.size(); ++source) {
            RanSums &into = *varied[source].second;
            for (std::size_t k = 0; k < into.size(); ++k)
               into[k][bin] += weights[i] * others[source][i * into.size() + k];
         }
      }
   }

   std::map<std::string, TMatrixD> found;
   if (!sources.count("stat_mc"))
      found.emplace("sumw2", sumw2);
   for (const auto &[name, source] : sources) {
      RanSums members;
      for (const auto &branch : source.branches)
         members.insert(members.end(), sums[branch].begin(), sums[branch].end());
      found.emplace(name, ran_spread(members, nominal, source.rule));
   }
   for (const auto &[name, source] : sources)
      if (found.count(source.beyond))
         ran_keep_excess(found.at(name), found.at(source.beyond));
   TMatrixD total(bins, bins);
   for (const auto &each : found)
      total += each.second;
   found.emplace("total", total);
   if (!sources.count("stat_data"))
      Warning("ran_fill", "the run had no bootstrap, so these errors are not the uncertainty");
   histogram.Reset();
   for (int bin = 0; bin < bins; ++bin) {
      histogram.SetBinContent(bin, nominal[bin]);
      histogram.SetBinError(bin, std::sqrt(total(bin, bin)));
   }
   return found;
}
