// Reads ran-hep's weights in ROOT, and checks that they belong to the files at hand.
//
//    .L ran_weights.C
//    TChain *chain = ran_chain("out/weights.root");      // the run's own files, with the friend added
//    ran_add_friend(my_chain, "out/weights.root");       // or a chain of your own, if the files moved
//    auto covariance = ran_fill(*chain, "gen_m", th1);   // the unfolded spectrum, with its total errors
//    TChain *reco = ran_chain("out/weights.root", "reco"); // the reco trees, if each level has its own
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

// Adds RAN to a chain of gen trees, and RAN_reco to one of reco trees.
void ran_add_friend(TChain &chain, const char *weights)
{
   const TObjArray &files = *chain.GetListOfFiles();
   const bool reco = !ran_same_trees(files, ran_inputs(weights)) && ran_open(weights)->GetKey("RAN_reco");
   const auto inputs = ran_inputs(weights, reco ? "reco" : "gen");
   if (files.GetEntries() != static_cast<int>(inputs.size()))
      throw std::runtime_error(std::string(weights) + " follows " + std::to_string(inputs.size()) +
                               " files, but the chain has " + std::to_string(files.GetEntries()));
   if (!ran_same_trees(files, inputs))
      throw std::runtime_error(std::string(weights) + " does not follow the tree " + chain.GetName() +
                               ", but " + inputs[0].tree);
   for (std::size_t i = 0; i < inputs.size(); ++i) {
      const auto file = ran_open(files[i]->GetTitle());
      const auto *tree = file->Get<TTree>(files[i]->GetName());
      if (!tree || ran_uuid(*file) != inputs[i].uuid || std::to_string(tree->GetEntries()) != inputs[i].entries)
         throw std::runtime_error(std::string(files[i]->GetTitle()) + " is not the file that " + weights +
                                  " expects in its place: " + inputs[i].path);
   }
   chain.AddFriend(reco ? "RAN_reco" : "RAN", weights);
}

TChain *ran_chain(const char *weights, const std::string &level = "gen")
{
   const auto inputs = ran_inputs(weights, level);
   auto chain = std::make_unique<TChain>(inputs.at(0).tree.c_str());
   for (const auto &input : inputs)
      chain->AddFile(input.path.c_str(), TTree::kMaxEntries, input.tree.c_str());
   ran_add_friend(*chain, weights);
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

// The rule of each family of variations. It lies in the file that has the branches.
std::map<std::string, std::string> ran_rules(TTree &tree)
{
   std::map<std::string, std::string> rules;
   TFile *file = tree.GetLeaf("ran_weight")->GetBranch()->GetTree()->GetCurrentFile();
   std::unique_ptr<TObjString> text(file ? file->Get<TObjString>("ran_combine") : nullptr);
   std::istringstream lines(text ? text->GetString().Data() : "");
   for (std::string name, rule; lines >> name >> rule;)
      rules[name] = rule;
   return rules;
}

// x_up with x_down, or xUp with xDown, is the one source x.
void ran_pair(std::map<std::string, RanSums> &sums, std::map<std::string, std::string> &rules)
{
   const std::pair<TString, TString> endings[] = {{"_up", "_down"}, {"_Up", "_Down"}, {"Up", "Down"}};
   for (const auto &[name, ups] : std::map<std::string, RanSums>(sums))
      for (const auto &[up, down] : endings) {
         if (!TString(name).EndsWith(up))
            continue;
         const std::string stem = name.substr(0, name.size() - up.Length()), partner = stem + down.Data();
         if (!stem.empty() && sums.count(partner) && !sums.count(stem) && stem != "sumw2" && stem != "total") {
            sums[stem] = ups;
            sums[stem].insert(sums[stem].end(), sums[partner].begin(), sums[partner].end());
            if (rules.count(name))
               rules[stem] = rules[name];
            sums.erase(name);
            sums.erase(partner);
         }
         break;
      }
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

// The closure test measures the same bias as the prior, so it keeps only the variance that it has beyond it.
void ran_keep_excess(TMatrixD &closure, const TMatrixD &prior)
{
   std::vector<double> scale;
   for (int i = 0; i < closure.GetNrows(); ++i)
      scale.push_back(closure(i, i) > prior(i, i) ? std::sqrt(1 - prior(i, i) / closure(i, i)) : 0);
   for (int i = 0; i < closure.GetNrows(); ++i)
      for (int j = 0; j < closure.GetNcols(); ++j)
         closure(i, j) *= scale[i] * scale[j];
}

// Sets a histogram to the unfolded spectrum of an expression with one value for an event, with the total errors.
// Returns the covariance of each source and of "total". Rows are ROOT's bin numbers, so 0 is the underflow.
std::map<std::string, TMatrixD> ran_fill(TTree &tree, const char *expression, TH1 &histogram)
{
   if (histogram.GetDimension() != 1)
      throw std::runtime_error(std::string(histogram.GetName()) + " has several axes: give ran_fill a TH1D");
   const auto variations = ran_variations(tree);
   auto rules = ran_rules(tree);
   const std::set<std::string> built_in = {"stat_data", "stat_mc", "training", "prior", "fit_prior", "hidden", "closure"};
   for (const auto &[name, count] : variations)
      if (count > 1 && !built_in.count(name) && !rules.count(name))
         throw std::runtime_error("the rule for the family " + name + " is lost: copy ran_combine from weights.root");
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
   int file = -1;
   for (Long64_t entry = 0; tree.LoadTree(entry) >= 0; ++entry) {
      if (file != tree.GetTreeNumber())
         for (auto &each : formulas)
            each->UpdateFormulaLeaves();
      file = tree.GetTreeNumber();
      const double weight = own->EvalInstance();
      const int values = weight == 0 ? 0 : value->GetNdata();
      if (values > 1)
         throw std::runtime_error(std::string(expression) + " has several values for an event: pick one, as in x[0]");
      const double x = values ? value->EvalInstance() : NAN;
      if (!std::isfinite(x))
         continue;
      const int bin = histogram.FindFixBin(x);
      const double unfolded = weight * factor->EvalInstance();
      nominal[bin] += unfolded;
      sumw2(bin, bin) += unfolded * unfolded;
      for (auto [factors, into] : varied)
         for (int k = 0, count = factors->GetNdata(); k < count; ++k)
            (*into)[k][bin] += weight * factors->EvalInstance(k);
   }

   // A card's own variation may be called prior or hidden too. It has one factor for an event, and no draws.
   std::string prior;
   for (const char *name : {"prior", "fit_prior"})
      if (variations.count(name) && variations.at(name) > 1)
         prior = name;
   const bool hidden = variations.count("hidden") && variations.at("hidden") > 1;
   ran_pair(sums, rules);
   std::map<std::string, TMatrixD> found;
   if (!sums.count("stat_mc"))
      found.emplace("sumw2", sumw2);
   for (const auto &[name, each] : sums) {
      const bool replicated = name == "stat_data" || name == "stat_mc" || name == "training" || name == prior ||
                              (hidden && name == "hidden");
      found.emplace(name, ran_spread(each, nominal, rules.count(name) ? rules.at(name) : replicated ? "rms" : "mean"));
   }
   if (found.count(prior) && found.count("closure"))
      ran_keep_excess(found.at("closure"), found.at(prior));
   TMatrixD total(bins, bins);
   for (const auto &each : found)
      total += each.second;
   found.emplace("total", total);
   if (!sums.count("stat_data"))
      Warning("ran_fill", "the run had no bootstrap, so these errors are not the uncertainty");
   histogram.Reset();
   for (int bin = 0; bin < bins; ++bin) {
      histogram.SetBinContent(bin, nominal[bin]);
      histogram.SetBinError(bin, std::sqrt(total(bin, bin)));
   }
   return found;
}
